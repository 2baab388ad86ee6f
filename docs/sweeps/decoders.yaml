# The paper's decoder against least squares, on free-running and on aligned radios.
snr_db: -10:10:2
decoder: [majority, joint]
phases: [random, aligned]
rounds: 3000
errors: 300
