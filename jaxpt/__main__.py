from jaxpt.cli import main

main()
