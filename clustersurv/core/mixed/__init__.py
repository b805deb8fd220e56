"""Normal random effects with any design: slopes, nested and crossed levels, and relatives."""
