# The reading order. Every notebook is listed once, which tests/test_site.py checks.
website:
  sidebar:
    contents:
      - index.ipynb
      - section: The paper
        contents:
          - method/00_overview.ipynb
          - method/01_metrics.ipynb
          - section: Geodesics
            href: method/02_geodesics.ipynb
            contents:
              - method/03_near_the_data.ipynb
              - method/04_valid_metrics.ipynb
              - method/05_energy.ipynb
              - method/06_volume.ipynb
          - method/07_couplings.ipynb
          - method/08_networks.ipynb
          - section: The interpolant
            href: method/09_interpolants.ipynb
            contents:
              - method/10_chords.ipynb
          - section: The geodesic loss
            href: method/11_geodesic_loss.ipynb
            contents:
              - method/12_kinetic_energy.ipynb
              - method/13_energy_gap.ipynb
          - section: The matching loss
            href: method/14_matching_loss.ipynb
            contents:
              - method/15_same_gradient.ipynb
          - method/16_training.ipynb
          - section: Integration
            href: method/17_integration.ipynb
            contents:
              - method/18_euler_order.ipynb
          - method/19_full_metrics.ipynb
          - method/20_regularization.ipynb
          - method/21_matcher.ipynb
          - method/22_fast_land.ipynb
          - method/23_map.ipynb
          - section: Its experiments
            contents:
              - experiments/02_paper.ipynb
              - experiments/03_reproduce.ipynb
              - experiments/04_arch.ipynb
              - experiments/05_sphere.ipynb
              - experiments/06_lidar.ipynb
              - experiments/07_single_cell.ipynb
              - experiments/08_images.ipynb
              - experiments/17_baselines.ipynb
      - section: The default recipe
        contents:
          - plan/00_overview.ipynb
          - flow/11_fitting.ipynb
          - section: The plan
            contents:
              - plan/01_landmarks.ipynb
              - plan/02_neighbourhoods.ipynb
              - plan/03_metric.ipynb
              - plan/04_drift.ipynb
              - plan/05_trails.ipynb
              - plan/06_diffusion.ipynb
              - plan/07_transport.ipynb
              - plan/08_growth.ipynb
              - plan/09_plan.ipynb
              - plan/10_estimation.ipynb
              - plan/11_pairs.ipynb
              - plan/12_velocities.ipynb
              - plan/13_calibration.ipynb
              - plan/14_sisters.ipynb
              - plan/15_clones.ipynb
          - section: The paths and the field
            contents:
              - paths/01_bends.ipynb
              - paths/02_geodesics.ipynb
              - paths/03_splines.ipynb
              - paths/04_paths.ipynb
              - paths/05_forecasts.ipynb
              - flow/09_field.ipynb
          - section: The evidence
            contents:
              - experiments/10_benchmarks.ipynb
              - experiments/11_lineages.ipynb
              - experiments/12_courses.ipynb
              - experiments/13_evidence.ipynb
              - experiments/14_coverage.ipynb
              - experiments/15_ablation.ipynb
              - experiments/16_bench.ipynb
      - section: The manual
        contents:
          - guides/01_your_own_data.ipynb
          - text: An example report
            href: /example-report.html
          - guides/02_an_experiment.ipynb
          - guides/03_velocities_and_clones.ipynb
          - guides/04_cytometry.ipynb
          - guides/05_command_line.ipynb
          - guides/06_your_own_metric.ipynb
          - guides/07_your_own_loop.ipynb
          - guides/08_many_machines.ipynb
          - guides/09_glossary.ipynb
          - section: Data and analyses
            contents:
              - data/13_readers.ipynb
              - data/14_samples.ipynb
              - data/15_design.ipynb
              - data/22_courses.ipynb
              - data/23_datasets.ipynb
              - flow/17_model.ipynb
              - analysis/04_evaluation.ipynb
              - analysis/05_cells.ipynb
              - analysis/06_fates.ipynb
              - analysis/07_trends.ipynb
              - analysis/08_agreement.ipynb
              - analysis/10_export.ipynb
              - analysis/12_charts.ipynb
              - analysis/13_plot.ipynb
              - analysis/14_growth.ipynb
              - analysis/15_confidence.ipynb
              - analysis/18_report.ipynb
              - images/00_overview.ipynb
              - cli/03_translate.ipynb
          - api.ipynb
      - section: Work on it
        contents:
          - text: Contributing
            href: contributing.qmd
          - section: Internals
            contents:
              - section: Simulations and the demo
                contents:
                  - experiments/01_demo.ipynb
                  - experiments/09_simulations.ipynb
              - section: File formats
                contents:
                  - data/formats/00_overview.ipynb
                  - data/formats/01_tables.ipynb
                  - data/formats/02_excel.ipynb
                  - data/formats/03_channels.ipynb
                  - data/formats/04_fcs.ipynb
                  - data/formats/05_numpy.ipynb
                  - data/formats/06_anndata.ipynb
                  - data/formats/07_stores.ipynb
              - section: Reading data
                contents:
                  - data/01_times.ipynb
                  - data/02_alignment.ipynb
                  - data/03_file_names.ipynb
                  - data/04_matrices.ipynb
                  - data/05_snapshots.ipynb
                  - data/06_counts.ipynb
                  - data/07_columns.ipynb
                  - data/08_layouts.ipynb
                  - data/09_embeddings.ipynb
                  - data/10_sources.ipynb
                  - data/11_transforms.ipynb
                  - data/12_warnings.ipynb
                  - data/16_expression.ipynb
                  - data/17_velocities.ipynb
                  - data/18_clones.ipynb
                  - data/19_writing.ipynb
                  - data/20_downloads.ipynb
                  - data/21_synthetic.ipynb
                  - data/24_terrain.ipynb
              - section: From snapshots to a model
                contents:
                  - flow/01_recipes.ipynb
                  - flow/02_task.ipynb
                  - flow/03_planning.ipynb
                  - flow/04_guidance.ipynb
                  - flow/05_coupling.ipynb
                  - flow/06_metric_points.ipynb
                  - flow/07_metrics.ipynb
                  - flow/08_interpolation.ipynb
                  - flow/10_matching.ipynb
                  - flow/12_diagnostics.ipynb
                  - flow/13_population.ipynb
                  - flow/14_flow.ipynb
                  - flow/15_storage.ipynb
                  - flow/16_saving.ipynb
                  - flow/18_checkpoints.ipynb
              - section: Behind the analyses
                contents:
                  - analysis/01_distances.ipynb
                  - analysis/02_records.ipynb
                  - analysis/03_runs.ipynb
                  - analysis/09_projection.ipynb
                  - analysis/11_canvas.ipynb
                  - analysis/16_comparisons.ipynb
                  - analysis/17_findings.ipynb
                  - analysis/19_opening.ipynb
                  - analysis/20_page.ipynb
              - section: Behind image translation
                contents:
                  - images/01_folders.ipynb
                  - images/02_unets.ipynb
                  - images/03_patches.ipynb
                  - images/04_hub.ipynb
                  - images/05_vaes.ipynb
                  - images/06_reconstruction.ipynb
                  - images/07_autoencoders.ipynb
                  - images/08_recipes.ipynb
                  - images/09_stages.ipynb
                  - images/10_kernel_distance.ipynb
                  - images/11_scores.ipynb
                  - images/12_translator.ipynb
              - section: The command
                contents:
                  - cli/00_overview.ipynb
                  - cli/01_commands.ipynb
                  - cli/02_output.ipynb
              - section: Shared parts
                contents:
                  - 01_checks.ipynb
                  - 02_distributed.ipynb
                  - 03_moved.ipynb
                  - 04_pages.ipynb
