from tests.api.served import serve, served

__all__ = ["serve", "served"]
