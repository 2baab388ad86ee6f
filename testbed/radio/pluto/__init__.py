"""The ADALM-Pluto on stock firmware, through pyadi-iio."""
