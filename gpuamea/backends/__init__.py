"""The only code that knows where arrays live."""
