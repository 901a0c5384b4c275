"""The engine behind ccmtui. All of it is private: the public API is the `ccmtui` package."""

__version__ = "0.4.0"
