"""Small real data sets, each with its credit."""

from circjax.reading.bundled_data import frogs, nyc_wind, us_deaths

__all__ = ["frogs", "nyc_wind", "us_deaths"]
