"""The command line: flags in; tables, JSON and progress out.

The constants of this package set waiting times and the pace of messages, and change no result.
"""
