"""One file for each kind of ``Model``, and for each wrapper that makes a model of other models."""
