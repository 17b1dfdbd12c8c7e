from sae_jax.cli import main

main()
