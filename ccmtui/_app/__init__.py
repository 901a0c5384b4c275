"""The Textual app. It shares nothing with a calculation but the run directory.

Its packages import nothing in their `__init__`, so the first screen loads only the modules it needs.
"""
