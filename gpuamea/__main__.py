"""`python -m gpuamea`"""

from gpuamea.cli import main

main()
