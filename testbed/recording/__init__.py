"""SigMF recordings: reading any, and writing and finding ACK windows in them."""
