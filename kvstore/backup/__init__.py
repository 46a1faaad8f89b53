"""Logical backups. A backup is a folder of layers, each of which leads to a later version.

layers    one layer's file
archive   the folder: its manifest, and the state at any version that it covers
take      takes a backup: adds a layer, from a cluster
restore   restores a backup: writes a state into an empty cluster
"""
