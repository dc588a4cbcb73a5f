from jaxsemi._cli import main

main()
