"""Which state in Fedora is which file of ours, and making Fedora point to it."""
