# The rows that docs/measurements.md shows of docs/criteria.json, where it has
# `<!-- table counts NAME -->`. Run scripts/manual after a change.
#
# A table's first line has its headings. Each other line has a test's id, from the file's name on,
# and then the cells. The words must be true to that test. In a cell:
#   {name}     is what the test recorded under that name
#   {name:%}   makes two cells of a count such as "3 of 2000": the rate, and its 95 % interval
#   {name:e}   does the same in powers of ten

sensitivity: |
  Code | Receivers | ACK symbols | Eack/N0 | SNR | Limit | ACKs missed | 95 % interval
  test_real_air.py::test_walsh_15_misses_1_percent_at_14_4_db | `walsh` | 15 | 256 | 14.4 dB | -9.7 dB | 1 % | {missed:%}
  test_decode.py::test_sensitivity[walsh-15-15] | `walsh` | 15 | 256 | 15 dB | -9.1 dB | 1 % | {missed:%}
  test_decode.py::test_sensitivity[collision-7-17.5] | `collision` | 7 | 280 | 17.5 dB | -7.0 dB | 1 % | {missed:%}

near-far: |
  Code | Receivers | ACK symbols | Eack/N0 | Timing error | Limit | Rounds inexact | 95 % interval
  test_decode.py::test_near_far_with_delay_and_drift[collision-7-128-200-3000] | `collision` | 7 | 140 | 22 to 52 dB | ±0.25 symbol | 1 % | {inexact:%}
  test_decode.py::test_near_far_with_delay_and_drift[collision-15-128-10-500] | `collision` | 15 | 6,435 | 22 to 52 dB | ±0.25 symbol | 1 % | {inexact:%}
  test_decode.py::test_near_far_with_delay_and_drift[slotted-7-448-100-2000] | `slotted` | 7 | 448 | 22 to 52 dB | ±0.25 symbol | 1 % | {inexact:%}
  test_decode.py::test_near_far_with_delay_and_drift[walsh-63-256-50-1000] | `walsh` | 63 | 256 | 22 to 52 dB | ±0.25 symbol | 1 % | {inexact:%}
  test_decode.py::test_255_receivers | `walsh` | 255 | 1,024 | 22 to 42 dB | ±0.1 symbol | 5 % | {inexact:%}

false-acks: |
  Code | Receivers | Setting | False ACKs | 95 % interval
  test_decode.py::test_false_ack_rate_is_as_set[collision-7-0.01] | `collision` | 7 | 1e-2 | {false:e}
  test_decode.py::test_false_ack_rate_is_as_set[walsh-63-0.001] | `walsh` | 63 | 1e-3 | {false:e}
  test_decode.py::test_false_ack_rate_is_as_set[walsh-63-1e-05] | `walsh` | 63 | 1e-5 | {false:e}

compression: |
  Code | Receivers | Setting | Limit | False ACKs | 95 % interval
  test_decode.py::test_a_compressed_receiver_invents_no_acks[0.01-0.01-0.29-collision-11] | `collision` | 11 | 1e-2 | 1e-2 | {false:e}
  test_decode.py::test_a_compressed_receiver_invents_no_acks[0.01-0.01-0.29-walsh-7] | `walsh` | 7 | 1e-2 | 1e-2 | {false:e}
  test_decode.py::test_a_compressed_receiver_invents_no_acks[0.01-0.01-0.29-walsh-16] | `walsh` | 16 | 1e-2 | 1e-2 | {false:e}
  test_decode.py::test_a_compressed_receiver_invents_no_acks[1e-05-0.0001-0.29-collision-11] | `collision` | 11 | 1e-5 | 1e-4 | {false:e}
  test_decode.py::test_a_compressed_receiver_invents_no_acks[1e-05-0.0001-0.29-walsh-7] | `walsh` | 7 | 1e-5 | 1e-4 | {false:e}
  test_decode.py::test_a_compressed_receiver_invents_no_acks[1e-05-0.0001-0.29-walsh-16] | `walsh` | 16 | 1e-5 | 1e-4 | {false:e}

disturbed: |
  Disturbance | Eack/N0 | Code | Limit | Rounds inexact | 95 % interval
  test_real_air.py::test_acks[collision-7-tones] | Two tones, each of 20 to 45 dB | 30 to 45 dB | `collision` | 1 % | {inexact:%}
  test_real_air.py::test_acks[walsh-15-tones] | Two tones, each of 20 to 45 dB | 30 to 45 dB | `walsh` | 1 % | {inexact:%}
  test_real_air.py::test_acks[collision-7-pulse] | A noise pulse of 25 to 45 dB, over a fifth of the window | 30 to 45 dB | `collision` | 1 % | {inexact:%}
  test_real_air.py::test_acks[walsh-15-pulse] | A noise pulse of 25 to 45 dB, over a fifth of the window | 30 to 45 dB | `walsh` | 1 % | {inexact:%}
  test_real_air.py::test_acks[collision-7-bursts] | An on-off keyed or FSK burst of 5 to 35 dB | 30 to 45 dB | `collision` | 15 % | {inexact:%}
  test_real_air.py::test_acks[walsh-15-bursts] | An on-off keyed or FSK burst of 5 to 35 dB | 30 to 45 dB | `walsh` | 15 % | {inexact:%}
  test_real_air.py::test_acks[collision-7-filters] | The filters of a Pluto link | 24 to 57 dB | `collision` | 1 % | {inexact:%}
  test_real_air.py::test_acks[walsh-15-filters] | The filters of a Pluto link | 24 to 57 dB | `walsh` | 1 % | {inexact:%}
  test_real_air.py::test_acks[collision-7-etu] | ETU multipath, each path's peak on time | 25 to 50 dB | `collision` | 1 % | {inexact:%}
  test_real_air.py::test_acks[walsh-15-etu] | ETU multipath, each path's peak on time | 25 to 50 dB | `walsh` | 1 % | {inexact:%}

disturbed-false-acks: |
  Disturbance | Code | Setting | Limit | False ACKs | 95 % interval
  test_real_air.py::test_false_acks_are_at_most_twice_the_setting[walsh-15-tones] | Two tones, as above | `walsh` | 1e-3 | 2e-3 | {false:e}
  test_real_air.py::test_false_acks_are_at_most_twice_the_setting[walsh-15-pulse] | A noise pulse, as above | `walsh` | 1e-3 | 2e-3 | {false:e}
  test_real_air.py::test_false_acks_are_at_most_twice_the_setting[walsh-15-bursts] | A burst, as above | `walsh` | 1e-3 | 2e-3 | {false:e}
  test_real_air.py::test_false_acks_are_at_most_twice_the_setting[walsh-15-filters] | Filters, as above | `walsh` | 1e-3 | 2e-3 | {false:e}
  test_real_air.py::test_false_acks_are_at_most_twice_the_setting[walsh-15-etu] | ETU multipath, as above | `walsh` | 1e-3 | 2e-3 | {false:e}
  test_decode.py::test_strong_interference_invents_no_acks[tone] | One tone of 5 to 35 dB | `collision` | 1e-5 | 1e-4 | {false:e}
  test_decode.py::test_strong_interference_invents_no_acks[keyed_carrier] | An on-off keyed carrier of 5 to 35 dB | `collision` | 1e-5 | 1e-4 | {false:e}
  test_decode.py::test_strong_interference_invents_no_acks[fsk_burst] | An FSK burst of 5 to 35 dB | `collision` | 1e-5 | 1e-4 | {false:e}
  test_decode.py::test_strong_interference_invents_no_acks[stale_acks] | Another frame's ACKs, of 5 to 35 dB | `collision` | 1e-5 | 1e-4 | {false:e}

beyond: |
  Disturbance | Rounds inexact | 95 % interval | False ACKs | 95 % interval
  test_real_air.py::test_where_it_stops_it_still_invents_and_hides_nothing[4 tones] | Four tones | {inexact:%} | {false:e}
  test_real_air.py::test_where_it_stops_it_still_invents_and_hides_nothing[6 tones] | Six tones | {inexact:%} | {false:e}
  test_real_air.py::test_where_it_stops_it_still_invents_and_hides_nothing[pulse over 50 %] | A pulse over half the window | {inexact:%} | {false:e}
  test_real_air.py::test_where_it_stops_it_still_invents_and_hides_nothing[pulse over 80 %] | A pulse over four fifths of it | {inexact:%} | {false:e}

unmarked: |
  Disturbance | Limit | Missed ACKs not marked uncertain | 95 % interval
  test_real_air.py::test_an_ack_that_a_burst_hides_is_uncertain | A burst, as above | 2 % | {missed, and not marked:%}

frames: |
  Frame code | SNR | Limit | Frames lost | 95 % interval
  test_coded.py::test_99_of_100_are_heard_at_what_each_code_needs[plain-10] | `plain` | 10 dB | 1 % | {lost:%}
  test_coded.py::test_99_of_100_are_heard_at_what_each_code_needs[coded-1] | `coded` | 1 dB | 1 % | {lost:%}
  test_coded.py::test_99_of_100_are_heard_at_what_each_code_needs[robust--4] | `robust` | -4 dB | 1 % | {lost:%}

disturbed-frames: |
  Disturbance | Frame code | SNR | Limit | Frames lost | 95 % interval
  test_real_air.py::test_frames[tone] | A tone in the band, 20 dB over the frame | `plain` | 25 dB | 1 % | {lost:%}
  test_real_air.py::test_frames[neighbour] | A signal like ours 380 kHz away, 30 dB over the frame | `plain` | 25 dB | 1 % | {lost:%}
  test_real_air.py::test_frames[etu] | ETU multipath, still | `plain` | 30 dB, mean | 3 % | {lost:%}
  test_coded.py::test_plain_frames_through_etu_at_30_hz | ETU multipath, 30 Hz of Doppler | `plain` | 30 dB, mean | 3 % | {lost:%}
  test_coded.py::test_coded_frames_are_heard_at_least_as_often_as_plain_ones[short pulses] | Pulses of 0.2 ms | `plain` | 25 dB | None | {plain lost:%}
  test_coded.py::test_coded_frames_are_heard_at_least_as_often_as_plain_ones[short pulses] | Pulses of 0.2 ms | `coded` | 25 dB | That of `plain` | {coded lost:%}
  test_coded.py::test_coded_frames_are_heard_at_least_as_often_as_plain_ones[2 ms pulses] | Pulses of 2 ms | `plain` | 25 dB | None | {plain lost:%}
  test_coded.py::test_coded_frames_are_heard_at_least_as_often_as_plain_ones[2 ms pulses] | Pulses of 2 ms | `coded` | 25 dB | That of `plain` | {coded lost:%}
  test_coded.py::test_coded_frames_are_heard_at_least_as_often_as_plain_ones[2 ms pulses] | Pulses of 2 ms | `robust` | 25 dB | That of `plain` | {robust lost:%}

labs: |
  Nodes | Clocks | SNR | Decoder | Limit | Rounds inexact | 95 % interval
  test_simulated.py::test_free_running_radios_with_lost_frames[7-60] | 7 | ±25 ppm | 18 to 28 dB | `joint` | 1 % | {inexact:%}
  test_simulated.py::test_free_running_radios_with_lost_frames[15-6] | 15 | ±25 ppm | 18 to 28 dB | `joint` | 1 % | {inexact:%}
  test_simulated.py::test_64_nodes | 64 | ±25 ppm | 20 to 30 dB | `joint` | 1 % | {inexact:%}
  test_simulated.py::test_power_control_brings_14_to_62_db_into_range[0.3] | 7 | ±25 ppm | 14 to 62 dB | `joint`, after 10 rounds of power control | 1 % | {inexact:%}
  test_simulated.py::test_majority_fails_on_free_running_radios | 7 | ±25 ppm | 18 to 28 dB | `majority` | Must exceed 50 % | {inexact:%}
  test_experiments.py::test_coherent_makes_the_majority_decoder_work | 7 | ±2 ppm | 26 to 38 dB | `majority` | Must exceed 50 % | {inexact without alignment:%}
  test_experiments.py::test_coherent_makes_the_majority_decoder_work | 7 | ±2 ppm | 26 to 38 dB | `majority`, with `--coherent` | 2 % | {inexact:%}

delivery: |
  Condition | SNR | Limit | ACKs not delivered | 95 % interval
  test_weak_links.py::test_99_percent_of_acks_are_delivered_and_none_is_false[coded-None] | `coded` frames | 2 dB | 1 % | {lost:%}
  test_weak_links.py::test_99_percent_of_acks_are_delivered_and_none_is_false[robust-256] | `robust` frames, and ACKs of 256 symbols | -3 dB | 1 % | {lost:%}
  test_simulated.py::test_a_lab_works_beside_a_much_stronger_signal_that_all_hear[tone] | All hear a tone in the band, 20 dB over the signal | 25 dB | 1 % | {undelivered:%}
  test_simulated.py::test_a_lab_works_beside_a_much_stronger_signal_that_all_hear[neighbour] | All hear a neighbouring channel, 27 dB over the signal | 25 dB | 1 % | {undelivered:%}
  test_simulated.py::test_a_lab_under_multipath[indoor-7] | `indoor` paths, in ten sets of places | 30 dB, mean | 20 % | {undelivered:%}
  test_simulated.py::test_a_lab_under_multipath[campus-sims1] | `campus` paths of 100 m to 2 km, in ten sets of places | 25 to 35 dB, mean | 20 % | {undelivered:%}

sweeps: |
  Condition | Limit on the ratio | ACKs missed, fast path | 95 % interval | In full trials | 95 % interval
  test_ack_sweep.py::test_the_fast_path_agrees_with_full_trials[noise] | -7 dB of SNR | 1.2 | {missed on the fast path:%} | {missed in full trials:%}
  test_ack_sweep.py::test_the_fast_path_agrees_with_full_trials[near-far] | -6 to 14 dB, with timing errors of up to 0.3 symbol | 1.5 | {missed on the fast path:%} | {missed in full trials:%}
  test_ack_sweep.py::test_the_fast_path_agrees_with_full_trials[majority] | 10 dB, and `majority` at random phases | 1.3 | {missed on the fast path:%} | {missed in full trials:%}

agreement: |
  Figure | Paths | Value | Limit | Whole less fast, with its 90 % interval
  test_agreement.py::test_the_snr_at_which_acks_are_missed[0.01-60-400-room] | SNR at which 1 % of ACKs are missed | `room` | {SNR in dB} dB | ±0.5 dB | {whole less fast, within 0.5 dB} dB
  test_agreement.py::test_the_snr_at_which_acks_are_missed[0.01-60-400-indoor] | SNR at which 1 % of ACKs are missed | `indoor` | {SNR in dB} dB | ±0.5 dB | {whole less fast, within 0.5 dB} dB
  test_agreement.py::test_the_snr_at_which_half_the_frames_are_lost[plain-room] | SNR at which half the `plain` frames are lost | `room` | {SNR in dB} dB | ±0.5 dB | {whole less fast, within 0.5 dB} dB
  test_agreement.py::test_the_snr_at_which_half_the_frames_are_lost[plain-indoor] | SNR at which half the `plain` frames are lost | `indoor` | {SNR in dB} dB | ±0.5 dB | {whole less fast, within 0.5 dB} dB
  test_agreement.py::test_the_snr_at_which_half_the_frames_are_lost[coded-room] | SNR at which half the `coded` frames are lost | `room` | {SNR in dB} dB | ±0.5 dB | {whole less fast, within 0.5 dB} dB
  test_agreement.py::test_the_snr_at_which_half_the_frames_are_lost[coded-indoor] | SNR at which half the `coded` frames are lost | `indoor` | {SNR in dB} dB | ±0.5 dB | {whole less fast, within 0.5 dB} dB
  test_agreement.py::test_the_snr_at_which_half_the_frames_are_lost[robust-room] | SNR at which half the `robust` frames are lost | `room` | {SNR in dB} dB | ±0.5 dB | {whole less fast, within 0.5 dB} dB
  test_agreement.py::test_the_snr_at_which_half_the_frames_are_lost[robust-indoor] | SNR at which half the `robust` frames are lost | `indoor` | {SNR in dB} dB | ±0.5 dB | {whole less fast, within 0.5 dB} dB
  test_agreement.py::test_the_error_of_a_coherent_sum[200-room] | Error of a coherent sum of 200 symbols | `room` | {error in dB} dB | ±1 dB | {whole less fast, within 1 dB} dB
  test_agreement.py::test_the_error_of_a_coherent_sum[200-indoor] | Error of a coherent sum of 200 symbols | `indoor` | {error in dB} dB | ±1 dB | {whole less fast, within 1 dB} dB
  test_agreement.py::test_the_error_of_a_coherent_sum[8000-room] | Error of a coherent sum of 8,000 symbols | `room` | {error in dB} dB | ±1 dB | {whole less fast, within 1 dB} dB
  test_agreement.py::test_the_error_of_a_coherent_sum[8000-indoor] | Error of a coherent sum of 8,000 symbols | `indoor` | {error in dB} dB | ±1 dB | {whole less fast, within 1 dB} dB
  test_agreement.py::test_the_goodput_of_a_send[room] | Goodput of 51 kB, with a tenth of the frames lost | `room` | {kbit/s} kbit/s | ±5 % | {whole less fast, within 5 %} %
  test_agreement.py::test_the_goodput_of_a_send[indoor] | Goodput of 51 kB, with a tenth of the frames lost | `indoor` | {kbit/s} kbit/s | ±5 % | {whole less fast, within 5 %} %

irsa: |
  Load, in packets a slot | Published loss | Loss, with its standard error | Frames that differ from the ideal model
  test_irsa.py::test_irsa_without_capture_loses_what_is_published[0.5] | 0.5 | {published} | {lost in 1500 frames} | {frames that differ from the ideal model} of 1,500
  test_irsa.py::test_irsa_without_capture_loses_what_is_published[0.7] | 0.7 | {published} | {lost in 1500 frames} | {frames that differ from the ideal model} of 1,500
  test_irsa.py::test_irsa_without_capture_loses_what_is_published[0.8] | 0.8 | {published} | {lost in 1500 frames} | {frames that differ from the ideal model} of 1,500

twin: |
  Bench | Seeds | Symbols in a sum | Error on boards | Boards less twin, with its 90 % interval | Worst seed | Boards less defaults
  test_prediction.py::test_a_twin_predicts_the_error_of_a_coherent_sum[noise] | Stock firmware, and links of 11 to 36 dB whose two ways differ | {seeds} | 200 | {200 symbols, on boards} | {200 symbols, over the twin} | {200 symbols, at worst} | {200 symbols, over the defaults}
  test_prediction.py::test_a_twin_predicts_the_error_of_a_coherent_sum[noise] | Stock firmware, and links of 11 to 36 dB whose two ways differ | {seeds} | 6,000 | {6000 symbols, on boards} | {6000 symbols, over the twin} | {6000 symbols, at worst} | {6000 symbols, over the defaults}
  test_prediction.py::test_a_twin_predicts_the_error_of_a_coherent_sum[oscillators] | Timestamps, and Allan deviations of 1e-10 to 1.2e-9 | {seeds} | 200 | {200 symbols, on boards} | {200 symbols, over the twin} | {200 symbols, at worst} | {200 symbols, over the defaults}
  test_prediction.py::test_a_twin_predicts_the_error_of_a_coherent_sum[oscillators] | Timestamps, and Allan deviations of 1e-10 to 1.2e-9 | {seeds} | 6,000 | {6000 symbols, on boards} | {6000 symbols, over the twin} | {6000 symbols, at worst} | {6000 symbols, over the defaults}
  test_prediction.py::test_a_twin_predicts_the_error_of_a_coherent_sum[jitter-and-filters] | Timestamps, jitter of 1° to 7°, and filters of -36 to -20 dB | {seeds} | 200 | {200 symbols, on boards} | {200 symbols, over the twin} | {200 symbols, at worst} | {200 symbols, over the defaults}
  test_prediction.py::test_a_twin_predicts_the_error_of_a_coherent_sum[jitter-and-filters] | Timestamps, jitter of 1° to 7°, and filters of -36 to -20 dB | {seeds} | 6,000 | {6000 symbols, on boards} | {6000 symbols, over the twin} | {6000 symbols, at worst} | {6000 symbols, over the defaults}

feedback: |
  Lab | Seeds | `collision` | `block` | `nack`
  test_feedback.py::test_collided_acks_have_the_best_goodput_with_64_lossy_receivers | Whole | {whole seeds} | {whole collision} | {whole block} | {whole nack}
  test_feedback.py::test_collided_acks_have_the_best_goodput_with_64_lossy_receivers | Fast | {fast seeds} | {fast collision} | {fast block} | {fast nack}

sums: |
  Frames lost | Limit | Error | `error_power` is off by | Values a second of air
  test_collective.py::test_seven_nodes_add_100000_values[0] | None | -17 dB | {error} | {`error_power` off by} | {values a second}
  test_collective.py::test_seven_nodes_add_100000_values[0.1] | A tenth | -17 dB | {error} | {`error_power` off by} | {values a second}

learning: |
  The nodes' changes are averaged | Limit | Accuracy, with its 95 % interval
  test_learn.py::test_it_ends_within_two_points_of_error_free_accuracy | In turns, without errors | Over 0.9 | {accuracy by turns}
  test_learn.py::test_it_ends_within_two_points_of_error_free_accuracy | By the air | At most 0.02 less | {accuracy by air}

ranges: |
  Receivers | Addressing | Mean frame | Rounds inexact | 95 % interval
  test_ranges.py::test_as_many_rounds_are_exact_as_with_lists[64-4-100] | 64 | `list` | {frame with a list} | {inexact with a list:%}
  test_ranges.py::test_as_many_rounds_are_exact_as_with_lists[64-4-100] | 64 | `range` | {frame with a range} | {inexact with a range:%}
  test_ranges.py::test_as_many_rounds_are_exact_as_with_lists[255-2-30] | 255 | `list` | {frame with a list} | {inexact with a list:%}
  test_ranges.py::test_as_many_rounds_are_exact_as_with_lists[255-2-30] | 255 | `range` | {frame with a range} | {inexact with a range:%}
