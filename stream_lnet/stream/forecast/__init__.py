"""What each series should hold in the next bin, and how far it usually misses."""
