"""The CPU and the GPU: the only code that knows where arrays live."""
