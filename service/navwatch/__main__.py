from navwatch.cli import main

main(prog_name="navwatch")
