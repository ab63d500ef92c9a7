"""The command line, `python -m jaxdisc`, which docs/command-line.md describes for users.

Start with `main` in `command.py`. It takes its flags from `arguments.py`, and reads either parameters with
`process_file.py` or observations with `data_file.py`. Both of those get a file's text from `text.py`.
`device_check.py` is the separate job of `--check-device`.
"""
