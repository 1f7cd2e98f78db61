"""Frames of fields, as VTK's own readers see them."""

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersCore import vtkAppendFilter
from vtkmodules.vtkIOHDF import vtkHDFReader
from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader


def read(path):
    reader = vtkHDFReader() if path.suffix == ".vtkhdf" else vtkXMLGenericDataObjectReader()
    reader.SetFileName(str(path))
    reader.Update()
    found = reader.GetOutputDataObject(0)
    if path.suffix != ".vtkhdf" or found.IsA("vtkImageData"):
        return found
    assert found.IsA("vtkPartitionedDataSet")  # On one rank too, as a series keeps one type.
    joiner = vtkAppendFilter()
    for number in range(found.GetNumberOfPartitions()):
        joiner.AddInputData(found.GetPartition(number))
    joiner.Update()
    return joiner.GetOutput()


def arrays(data):
    names = [data.GetArrayName(number) for number in range(data.GetNumberOfArrays())]
    return {name: vtk_to_numpy(data.GetArray(name)) for name in names}


def centre(image, cell):
    return np.reshape(image.GetCell(cell).GetBounds(), (3, 2)).mean(axis=1)
