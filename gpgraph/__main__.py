from gpgraph.cli import program

program()
