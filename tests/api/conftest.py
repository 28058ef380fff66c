from tests.api.served import opened_spools, serve, served, token_file

__all__ = ["opened_spools", "serve", "served", "token_file"]
