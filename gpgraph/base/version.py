"""The release's number. docs/how-to/upgrading.md needs a section for each."""

VERSION = "0.4.0"
