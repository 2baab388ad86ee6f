"""Signal processing on arrays. Nothing here knows of radios, sockets or clocks."""
