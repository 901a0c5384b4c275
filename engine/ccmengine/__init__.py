"""The engine behind ccmtui. All of it is private: the public API is the `ccmtui` package."""

__version__ = "0.2.0"
__all__: list[str] = []
