"""Keeping the store in agreement with Fedora, and noticing when either has gone back in time.

    a write ──> mark the object dirty ──> Fedora ──> answer
                        └──> reconcile: read Fedora, compare, commit one version, clear the mark

`reconciler.py` is that procedure, and the place to start reading.
"""
