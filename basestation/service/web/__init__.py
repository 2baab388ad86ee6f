"""The web server: routes, the console, and who may use them."""
