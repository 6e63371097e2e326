"""Each map of the library, as a `SmoothMap`."""
