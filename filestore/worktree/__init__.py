"""Directories on someone's disk: importing them, and working copies of an object."""
