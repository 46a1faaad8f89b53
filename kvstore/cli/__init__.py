"""kvctl. A command imports what only it needs when it is used, so that kvctl starts fast.

main          the entry point, and the options that come before a command
shell/        the interactive shell, and scripts on standard input
commands      the table of commands, from which they are loaded and listed in --help
data/         commands for keys, files of keys and backups
workflows/    commands for topics, feeds, locks, sagas and prepared transactions
admin/        commands that inspect and change a cluster
local/        commands that run nodes and make their certificates, on this machine
exits         errors as messages and exit statuses
session       what commands share: the client, the open transaction and the output format
output        tables and JSON
progress      progress bars
"""
