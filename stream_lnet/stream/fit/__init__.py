"""The warm-started Tucker fit of the window's merged intervals."""
