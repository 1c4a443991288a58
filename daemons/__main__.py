from flyprac_daemons.cli import main

main()
