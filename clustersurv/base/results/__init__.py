"""The methods of a result, by subject."""
