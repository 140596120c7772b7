"""The methods: each takes a problem and gives a posterior."""
