"""Tables of effects for a paper."""
