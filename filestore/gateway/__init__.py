"""The gateway. Through it, Fedora answers as if it held the bytes.

What it does not understand, it passes on unchanged. At worst, Fedora then holds some bytes until
the next migration.
"""
