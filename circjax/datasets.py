"""Small real data sets, each with its credit."""

from circjax.data.examples import frogs, nyc_wind, us_deaths

__all__ = ["frogs", "nyc_wind", "us_deaths"]
