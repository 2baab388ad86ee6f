"""The processes behind the web server, which hold the lab and run users' code."""
