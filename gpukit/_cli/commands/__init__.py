"""Each command's options and help. Its work is imported only when it runs."""
