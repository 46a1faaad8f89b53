"""kvctl with no command: the interactive shell, and scripts on standard input.

interpreter    runs the lines, and adds begin, commit and rollback
prompt         reads lines from a terminal, with history and completion
words          splits a line into words
"""
