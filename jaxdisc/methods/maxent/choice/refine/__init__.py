"""Refine: move the spans, the basis or the bends of a grid while its score improves."""
