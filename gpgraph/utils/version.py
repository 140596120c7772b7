"""The release's number. docs/how-to/upgrading.md needs a section for each."""

VERSION = "0.5.0"
