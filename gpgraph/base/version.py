"""The release's number. docs/upgrading.md needs a section for each."""

VERSION = "0.4.0"
