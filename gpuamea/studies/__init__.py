"""What users call. Each study is a stored value with an `execute`, so a file can run it again."""
