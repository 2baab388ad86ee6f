"""USRPs, through UHD's Python binding."""
