name: mfoe
display_name: mfoe
categories: [Image Processing, IO]
contributions:
  commands:
    - id: mfoe.panel
      title: Denoise or deconvolve
      python_name: mfoe.napari.panel:Panel
    - id: mfoe.reader
      title: Open an instrument's file
      python_name: mfoe.napari.reader:reader
  widgets:
    - command: mfoe.panel
      display_name: Denoise or deconvolve
  readers:
    - command: mfoe.reader
      filename_patterns:
        ["*.czi", "*.nd2", "*.lif", "*.fits", "*.fit", "*.fts", "*.mrc", "*.mrcs", "*.map", "*.rec"]
      accepts_directories: false
