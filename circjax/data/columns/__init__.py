"""Lists, arrays and data-frame columns as NumPy arrays."""
