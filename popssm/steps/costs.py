from popssm.methods import KALMAN, LATENT
USUAL_GRADIENTS = {KALMAN: 20, LATENT: 150}
def gradient_cost(problem, method):
    return 100.0
