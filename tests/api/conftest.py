from tests.api.served import serve, served, token_file

__all__ = ["serve", "served", "token_file"]
