"""Cox models of several causes: their joint likelihood and their curves."""
