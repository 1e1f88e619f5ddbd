"""The systematic error, and the warnings that no error bar can replace."""
