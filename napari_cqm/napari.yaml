name: napari-cqm
display_name: napari-cqm
categories: [Image Processing, Measurement, IO, Visualization]
contributions:
  commands:
    - id: napari-cqm.start
      title: Start the workbench
      python_name: napari_cqm.viewer.pages.start:StartWidget
    - id: napari-cqm.check
      title: Check a capture
      python_name: napari_cqm.viewer.pages.check:CheckWidget
    - id: napari-cqm.prepare
      title: Prepare a pair
      python_name: napari_cqm.viewer.pages.prepare:PrepareWidget
    - id: napari-cqm.changes
      title: Find what changed
      python_name: napari_cqm.viewer.pages.changes:ChangesWidget
    - id: napari-cqm.compare
      title: Compare cubes
      python_name: napari_cqm.viewer.pages.compare:CompareWidget
    - id: napari-cqm.explain
      title: Explain a difference
      python_name: napari_cqm.viewer.pages.explain:ExplainWidget
    - id: napari-cqm.inspect
      title: Inspect spectra
      python_name: napari_cqm.viewer.pages.inspect:InspectWidget
    - id: napari-cqm.appearance
      title: Adjust appearance
      python_name: napari_cqm.viewer.pages.appearance:AppearanceWidget
    - id: napari-cqm.distort
      title: Distort a cube
      python_name: napari_cqm.viewer.pages.distort:DistortWidget
    - id: napari-cqm.compress
      title: Compress a cube
      python_name: napari_cqm.viewer.pages.compress:CompressWidget
    - id: napari-cqm.evaluate
      title: Evaluate methods
      python_name: napari_cqm.viewer.pages.evaluate:EvaluateWidget
    - id: napari-cqm.study
      title: Run an observer study
      python_name: napari_cqm.viewer.pages.study:StudyWidget
    - id: napari-cqm.cube_settings
      title: Cube settings
      python_name: napari_cqm.viewer.pages.cube_settings:CubeSettingsWidget
    - id: napari-cqm.read
      title: Open a spectral cube
      python_name: napari_cqm.viewer.reader:get_reader
    - id: napari-cqm.write
      title: Save a cube or map
      python_name: napari_cqm.viewer.writer:write_image
    - id: napari-cqm.still_life
      title: Open the still life
      python_name: napari_cqm.viewer.sample_layers:still_life
    - id: napari-cqm.still_life_pca2
      title: Open the compressed still life
      python_name: napari_cqm.viewer.sample_layers:still_life_pca2
    - id: napari-cqm.metamer_chart
      title: Open the metamer chart
      python_name: napari_cqm.viewer.sample_layers:metamer_chart
    - id: napari-cqm.raw_captures
      title: Open two raw captures
      python_name: napari_cqm.viewer.sample_layers:raw_captures
    - id: napari-cqm.faulty_capture
      title: Open a capture with faults
      python_name: napari_cqm.viewer.sample_layers:faulty_capture
  widgets:
    - { command: napari-cqm.start, display_name: Start }
    - { command: napari-cqm.check, display_name: Check }
    - { command: napari-cqm.prepare, display_name: Prepare }
    - { command: napari-cqm.changes, display_name: Changes }
    - { command: napari-cqm.compare, display_name: Compare }
    - { command: napari-cqm.explain, display_name: Explain }
    - { command: napari-cqm.inspect, display_name: Inspect }
    - { command: napari-cqm.appearance, display_name: Appearance }
    - { command: napari-cqm.distort, display_name: Distort }
    - { command: napari-cqm.compress, display_name: Compress }
    - { command: napari-cqm.evaluate, display_name: Evaluate }
    - { command: napari-cqm.study, display_name: Study }
    - { command: napari-cqm.cube_settings, display_name: Cube settings }
  menus:
    napari/layers/measure:
      - command: napari-cqm.check
      - command: napari-cqm.changes
      - command: napari-cqm.compare
      - command: napari-cqm.explain
      - command: napari-cqm.evaluate
      - command: napari-cqm.study
    napari/layers/visualize:
      - command: napari-cqm.inspect
    napari/layers/filter:
      - command: napari-cqm.appearance
      - command: napari-cqm.distort
      - command: napari-cqm.compress
    napari/layers/data:
      - command: napari-cqm.prepare
      - command: napari-cqm.cube_settings
  readers:
    - command: napari-cqm.read
      accepts_directories: true
      filename_patterns: [
        "*.hdr", "*.img", "*.dat", "*.raw", "*.bsq", "*.bil", "*.bip", "*.fla", "*.rfl", "*.lan",
        "*.gis", "*.mat", "*.h5", "*.hdf5", "*.he5", "*.hdf", "*.nc", "*.nc4", "*.zarr",
        "*.npy", "*.npz", "*.tif", "*.tiff", "*.btf", "*.lsm", "*.png", "*.jpg", "*.jpeg", "*.bmp",
        "*.pgm", "*.ppm", "*.webp", "*.jp2", "*.gif", "*.cdf", "*.hspy", "*.cqm",
      ]
  writers:
    - command: napari-cqm.write
      display_name: Spectral cube (ENVI, TIFF or OME-Zarr)
      layer_types: [image]
      # napari adds the first to a name without a suffix, which tells the writer to choose one.
      filename_extensions: [.envi, .hdr, .tif, .tiff, .zarr]
  sample_data:
    - { command: napari-cqm.still_life, key: still_life, display_name: Still life (synthetic) }
    - command: napari-cqm.still_life_pca2
      key: still_life_pca2
      display_name: Still life, 2 PCA components (synthetic)
    - { command: napari-cqm.metamer_chart, key: metamer_chart, display_name: Metamer chart (synthetic) }
    - { command: napari-cqm.faulty_capture, key: faulty_capture, display_name: A capture with faults (synthetic) }
    - { command: napari-cqm.raw_captures, key: raw_captures, display_name: Two raw captures (synthetic) }
