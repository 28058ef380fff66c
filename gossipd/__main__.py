from gossipd.cli import main

main()
