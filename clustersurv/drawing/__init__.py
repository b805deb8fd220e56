"""Drawing from arrays and labels, for the ``plot`` methods of curves and for ``graphics``."""
