"""kvctl.

main, commands, exits             the entry point, the commands' homes, and exit statuses
session                           what commands share: the client, the transaction, the format
shell, prompt, words              the shell and scripts
output, progress                  tables, JSON and progress bars
cluster, local_cluster, demo      commands that run nodes on this machine

Each of the others is a group of commands. They import what only they need when they are used.
"""
