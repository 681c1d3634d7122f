name: epidemic-models
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.11
  - numpy>=1.26
  - scipy>=1.11
  - sympy>=1.12
  - mpmath>=1.3
  - matplotlib-base>=3.8
  - pandas>=2.1
  - openpyxl>=3.1
  - ipywidgets>=7.7
  - tqdm>=4.66
  - jupyter-book>=1.0.4,<2
  - jupyterlab>=4
  - pip
  - pip:
      - -e .[book,lab,test]
