from fstcore.cli import main

main()
