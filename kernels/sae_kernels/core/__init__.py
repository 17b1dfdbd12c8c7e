"""What every family uses: random variates, small linear algebra, Metropolis steps and the Kernel."""
